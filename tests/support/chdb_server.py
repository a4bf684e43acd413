"""As much of ClickHouse's HTTP interface as the store uses, on chdb. Arguments: a folder and a port."""

import re
import sys
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path
from urllib.parse import parse_qsl, urlsplit

from chdb.session import Session


class Handler(BaseHTTPRequestHandler):
    database = "default"

    def do_POST(self):
        parameters = dict(parse_qsl(urlsplit(self.path).query))
        body = self.rfile.read(int(self.headers["Content-Length"]))
        if statement := parameters.get("query"):
            (folder / "body").write_bytes(body)
            statement = statement.replace(" FORMAT ", f" FROM INFILE '{folder}/body' FORMAT ")
        statement, form = statement or body.decode(), "TabSeparated"
        if match := re.fullmatch(r"(SELECT .*) FORMAT (\w+)", statement, re.DOTALL):
            statement, form = match.groups()
        try:
            if parameters["database"] != Handler.database:
                session.query(f"USE `{parameters['database']}`")
                Handler.database = parameters["database"]
            status, reply = 200, session.query(statement, form).bytes()
        except Exception as error:
            status, reply = 500, str(error).encode()
        self.send_response(status)
        self.send_header("Content-Length", str(len(reply)))
        self.end_headers()
        self.wfile.write(reply)

    def log_message(self, *_):
        pass


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    session = Session(str(folder / "data"))
    session.query(f"SET max_query_size = {1 << 26}, max_threads = 1")
    HTTPServer.request_queue_size = 64
    HTTPServer(("127.0.0.1", int(sys.argv[2])), Handler).serve_forever()
