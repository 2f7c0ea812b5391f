from cloudrestic.cli import invocation
from cloudrestic.cli.invocation import Invocation
from cloudrestic.cli.tables import table
from cloudrestic.config.features import DEVICE_ID_FOR_HARDLINKS, WITHOUT_EFFECT


@invocation.command(example="features")
def command(cli: Invocation) -> None:
    """List the names that $RESTIC_FEATURES takes."""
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
