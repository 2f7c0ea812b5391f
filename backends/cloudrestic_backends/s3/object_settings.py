"""Reads and sets what has its own requests on S3: an object's tags, ACL and Object Lock."""

from collections.abc import Mapping
from typing import Any, Self

from botocore.exceptions import ClientError
from botocore.parsers import ResponseParserError

from cloudrestic_backends import attributes as names
from cloudrestic_backends.attributes import Attributes
from cloudrestic_backends.bucket import Item, WritableBucket
from cloudrestic_backends.s3 import failures
from cloudrestic_backends.s3.attributes import acl_arguments, acl_in, locks_in
from cloudrestic_backends.s3.lifecycle import S3Lifecycle


class S3ObjectSettings(S3Lifecycle, WritableBucket):
    """The methods of the S3 bucket for the settings that change without a new write."""

    def tags_of(self, item: Item) -> Attributes:
        with self._translating("read the tags of", item.key):
            tags = self._ask("get_object_tagging", item).get("TagSet")
            if tags is None:
                return {}
            return {names.TAGS: names.as_json({t["Key"]: t.get("Value", "") for t in tags})}

    def access_of(self, item: Item) -> Attributes:
        with self._translating("read the ACL of", item.key):
            locks = locks_in(self._at(item)._head(item.key))
            policy = self._ask("get_object_acl", item)
            return locks | ({names.ACL: acl_in(policy)} if "Grants" in policy else {})

    def amend(self, key: str, attributes: Attributes) -> None:
        client: Any = self._client
        request = self._object(key)
        if names.TAGS in attributes:
            with self._translating("set the tags of", key):
                tags = names.mapping_in(attributes[names.TAGS]).items()
                if tag_set := [{"Key": name, "Value": value} for name, value in tags]:
                    client.put_object_tagging(Tagging={"TagSet": tag_set}, **request)
                else:
                    client.delete_object_tagging(**request)
        if names.ACL in attributes:
            with self._translating("set the ACL of", key):
                owner = client.get_object_acl(**request)["Owner"]
                client.put_object_acl(**acl_arguments(attributes[names.ACL], owner), **request)
        if names.RETENTION in attributes:
            self.retain(key, names.retention_in(attributes[names.RETENTION]))
        if names.HOLDS in attributes:
            with self._translating("set the legal hold of", key):
                client.put_object_legal_hold(LegalHold={"Status": "ON"}, **request)

    def default_key(self) -> str:
        with self._translating("ask for the default encryption of", ""):
            answer = self._client.get_bucket_encryption(Bucket=self._address.bucket)
            default = answer["ServerSideEncryptionConfiguration"]["Rules"][0]
            rule: Mapping[str, Any] = default.get("ApplyServerSideEncryptionByDefault", {})
        is_managed = "kms" in rule.get("SSEAlgorithm", "")
        return rule.get("KMSMasterKeyID") or ("alias/aws/s3" if is_managed else "")

    def _at(self, item: Item) -> Self:
        return self.pinned(item.revision) if item.revision else self

    def _ask(self, method: str, item: Item) -> Mapping[str, Any]:
        """Request a part of an object's settings. A service that lacks it gives no fields."""
        if self._address.is_directory_bucket:
            return {}
        try:
            answer: Mapping[str, Any] = getattr(self._client, method)(
                **self._at(item)._object(item.key)
            )
        except ResponseParserError:  # The server has ignored the query, and sent the object.
            return {}
        except ClientError as error:
            if failures.status_of(error) not in (405, 501):
                raise
            return {}
        return answer
