"""A mail server that prints what it takes, and refuses Bob's mail by quoting it."""

import asyncio
import json
import ssl
import sys

from aiosmtpd.smtp import SMTP


class Handler:
    async def handle_DATA(self, server, session, envelope):
        text, to = envelope.content.decode(), envelope.rcpt_tos[0]
        print(json.dumps({"event": "mail", "greeting": session.host_name, "text": text}), flush=True)
        if to.startswith("bob"):
            first_line = text.split("\r\n\r\n")[1].splitlines()[0]
            return f"550 5.7.1 mx.internal [10.0.0.7] Mail to <{to}> looks like spam: {first_line}"
        return "250 OK"


async def main(address, port):
    tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    tls.load_cert_chain("mail.pem", "mail.key")
    tls.set_ecdh_curve("secp521r1")
    serve = asyncio.get_running_loop().create_server
    server = await serve(lambda: SMTP(Handler(), hostname="mail.example"), address, port, ssl=tls)
    await server.serve_forever()


asyncio.run(main(sys.argv[1], int(sys.argv[2])))
