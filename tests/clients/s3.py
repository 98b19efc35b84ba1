"""A small S3 server. It verifies Signature Version 4, in a header or in the query, with no code of the client's."""

import base64
import calendar
import hashlib
import hmac
import time
import zlib
from typing import ClassVar
from urllib.parse import parse_qsl, quote, urlsplit

from servers import Handler

SECRET = "a secret for tests"


class S3(Handler):
    # Each path's body and Content-Encoding.
    objects: ClassVar[dict[str, tuple[bytes, str | None]]] = {}

    def answer(self) -> None:
        if not self.has_valid_signature():
            return self.refuse(403, "SignatureDoesNotMatch")
        path = urlsplit(self.path).path
        exists = path in self.objects
        if "If-Match" in self.headers and exists and self.headers["If-Match"] != self.etag(path):
            return self.refuse(412, "PreconditionFailed")
        if self.command == "PUT":
            self.objects[path] = (self.body, self.headers["Content-Encoding"])
            return self.reply(200, {"ETag": self.etag(path)})
        if not exists:
            return self.refuse(404, "NoSuchKey")
        body, coding = self.objects[path]
        headers = {"ETag": self.etag(path), "Accept-Ranges": "bytes"}
        if self.headers["If-None-Match"] == self.etag(path):
            return self.reply(304, headers)
        if coding:
            headers["Content-Encoding"] = coding
        checksum = base64.b64encode(zlib.crc32(body).to_bytes(4, "big")).decode()
        return self.reply_with_range(headers, body, {"x-amz-checksum-crc32": checksum})

    def etag(self, path: str) -> str:
        return f'"{hashlib.md5(self.objects[path][0]).hexdigest()}"'

    def refuse(self, status: int, code: str) -> None:
        self.reply(status, {"Content-Type": "application/xml"}, f"<Error><Code>{code}</Code></Error>".encode())

    def has_valid_signature(self) -> bool:
        url = urlsplit(self.path)
        query = dict(parse_qsl(url.query, keep_blank_values=True))
        if "Authorization" in self.headers:
            fields = self.headers["Authorization"].removeprefix("AWS4-HMAC-SHA256 ").split(", ")
            claims = dict(field.split("=", 1) for field in fields)
            date = self.headers["X-Amz-Date"]
        elif "X-Amz-Signature" in query:
            claims = {name.removeprefix("X-Amz-"): value for name, value in query.items()}
            del query["X-Amz-Signature"]
            date = claims["Date"]
            if time.time() > calendar.timegm(time.strptime(date, "%Y%m%dT%H%M%SZ")) + int(claims["Expires"]):
                return False
        else:
            return False

        names = claims["SignedHeaders"]
        request = [
            self.command,
            url.path,
            "&".join(f"{quote(name, safe='')}={quote(value, safe='')}" for name, value in sorted(query.items())),
            "".join(f"{name}:{self.headers.get(name, '')}\n" for name in names.split(";")),
            names,
            self.headers.get("X-Amz-Content-SHA256", "UNSIGNED-PAYLOAD"),
        ]
        scope = claims["Credential"].split("/", 1)[1]
        text = "\n".join(["AWS4-HMAC-SHA256", date, scope, hashlib.sha256("\n".join(request).encode()).hexdigest()])
        key = f"AWS4{SECRET}".encode()
        for part in [*scope.split("/"), text]:
            key = hmac.digest(key, part.encode(), "sha256")
        return key.hex() == claims["Signature"]
