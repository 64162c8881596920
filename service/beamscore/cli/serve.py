"""Run the service.

Each flag is also a variable: --max-body-mib is BEAMSCORE_MAX_BODY_MIB. BEAMSCORE_API_KEY sets
the API key.
"""

import argparse

from beamscore.cli.command import add_flags, given
from beamscore.server.run import serve
from beamscore.server.settings import Settings


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_flags(parser, Settings)


def run(args: argparse.Namespace) -> None:
    serve(Settings(**given(args, Settings)))
