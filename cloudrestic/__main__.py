from cloudrestic.cli.main import run

run()
