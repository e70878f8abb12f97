"""moto's S3 alone, on the loopback port given as the argument."""

import logging
import sys

from moto.moto_server.werkzeug_app import create_backend_app
from werkzeug.serving import make_server

logging.getLogger("werkzeug").setLevel(logging.ERROR)
# One request at a time: with threads, two PUTs could both pass moto's check of If-None-Match.
make_server("127.0.0.1", int(sys.argv[1]), create_backend_app("s3"), threaded=False).serve_forever()
