import json

import click

import gateway.daemon.daemon  # noqa: F401 (defines the gateway's own record types)
from gateway.config.schema import config_schema, record_schema


@click.command()
@click.argument("what", type=click.Choice(["config", "records"]), default="config")
def schema(what: str) -> None:
    """Print JSON Schema for the configuration file, or for a record."""
    click.echo(json.dumps(config_schema() if what == "config" else record_schema(), indent=1))
