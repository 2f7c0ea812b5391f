"""Loading botocore's description of the S3 API, which is most of what a client costs to make."""

import gzip
import json
import os
from typing import Any

import botocore.session
from botocore.loaders import JSONFileLoader, Loader


class _PlainDicts(JSONFileLoader):
    """botocore asks for OrderedDicts, which take three times as long to build."""

    def load_file(self, file_path: str) -> Any:
        for path, opener in ((f"{file_path}.json", open), (f"{file_path}.json.gz", gzip.open)):
            if os.path.isfile(path):
                with opener(path, "rb") as file:
                    return json.load(file)
        return super().load_file(file_path)


class _AnyService(list[str]):
    def __contains__(self, name: object) -> bool:
        return True


class _Loader(Loader):
    FILE_LOADER_CLASS = _PlainDicts

    def list_available_services(self, type_name: str) -> list[str]:
        """botocore would search 400 folders, twice, only to see whether S3 is among them."""
        return _AnyService()


def new_session() -> botocore.session.Session:
    session = botocore.session.Session()
    session.register_component("data_loader", _Loader())
    return session
