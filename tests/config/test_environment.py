"""Settings from environment variables, as the serverless handlers read them."""

import subprocess
import sys

import pytest

from cloudrestic import InputError, Settings, SnapshotFilter
from cloudrestic.config.environment import options_in_environment
from cloudrestic.config.network import NetworkOptions


def test_variables_are_read_in_the_units_of_their_flags(monkeypatch):
    variables = {
        "RESTIC_PACK_SIZE": "32",
        "RESTIC_COMPRESSION": "max",
        "RESTIC_CACHE_DIR": "",
        "CLOUDRESTIC_MEMORY_LIMIT": "1G",
        "CLOUDRESTIC_CONSISTENCY_WINDOW": "1m30s",
        "RESTIC_CACERT": "a b.pem,,c.pem",
        "RESTIC_HOST": "one, host",
    }
    for name, text in variables.items():
        monkeypatch.setenv(name, text)
    assert options_in_environment(Settings) == Settings(
        pack_size=32 << 20, compression="max", memory_limit=1 << 30, consistency_window=90
    )
    assert options_in_environment(NetworkOptions).ca_files == ("a b.pem", "c.pem")
    assert options_in_environment(SnapshotFilter).hosts == ("one, host",)


def test_a_bad_value_names_its_variable(monkeypatch):
    monkeypatch.setenv("CLOUDRESTIC_MEMORY_LIMIT", "plenty")
    with pytest.raises(InputError, match=r"\$CLOUDRESTIC_MEMORY_LIMIT is not valid: 'plenty'"):
        options_in_environment(Settings)


def test_the_lambda_handler_does_not_load_click():
    script = "import sys, cloudrestic.serverless.aws; sys.exit('click' in sys.modules)"
    subprocess.run([sys.executable, "-c", script], check=True)
