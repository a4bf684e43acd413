"""`iocsuite ioc -d FILE.db`: an IOC from database files, with the flags of base's softIoc."""

import argparse
import sys

from records import DatabaseError, Ioc
from records.ca.server import ServerError
from records.ca.settings import SettingsError


def main(argv: list[str]) -> None:
    parser = argparse.ArgumentParser(prog="iocsuite ioc")
    parser.add_argument("-m", dest="steps", action="append", type=lambda text: ("m", text), default=[])
    parser.add_argument("-d", dest="steps", action="append", type=lambda text: ("d", text))
    parser.add_argument("-S", action="store_true")
    parser.add_argument("--dump-db", action="store_true")
    options = parser.parse_args(argv)
    ioc, macros = Ioc(), ""
    try:
        for flag, argument in options.steps:
            if flag == "m":
                macros = argument
            else:
                ioc.load(argument, macros)
        if options.dump_db:
            sys.stdout.write(ioc.dump_db())
        else:
            ioc.run(ready=lambda: print("ready", flush=True))
    except (DatabaseError, ServerError, SettingsError) as error:
        sys.exit(f"iocsuite: {error}")


if __name__ == "__main__":
    main(sys.argv[1:])
