"""The `features` command, which lists the feature flags."""

from cloudrestic.cli import decorators
from cloudrestic.cli.invocation import Invocation
from cloudrestic.cli.tables import table
from cloudrestic.config.features import DEVICE_ID_FOR_HARDLINKS, WITHOUT_EFFECT


@decorators.command(example="features")
def command(cli: Invocation) -> None:
    """List the feature flags that $RESTIC_FEATURES accepts."""
    features = {
        DEVICE_ID_FOR_HARDLINKS: "store device numbers only for hard links",
        **dict.fromkeys(WITHOUT_EFFECT, "accepted, but without effect"),
    }
    if cli.console.json:
        cli.console.document(features)
        return
    columns = {"Name": [[name] for name in features], "Effect": [[v] for v in features.values()]}
    for line in table(columns):
        cli.console.result(line)
