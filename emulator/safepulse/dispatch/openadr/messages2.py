"""OpenADR 2.0b's messages. openleadr writes and validates them.

We read them ourselves, since its parser takes the id 007 for a number, and loses the unit of any signal
that follows one without a unit.
"""

import re
import uuid
from typing import Any
from xml.etree.ElementTree import Element
from xml.sax.saxutils import escape

from openleadr.messaging import create_message, validate_xml_schema

from safepulse.dispatch.openadr import Account
from safepulse.dispatch.openadr.link import Link
from safepulse.dispatch.openadr.values import Json, length_s
from safepulse_device.errors import SafepulseError


class RefusedError(SafepulseError):
    def __init__(self, url: str, code: int) -> None:
        super().__init__(f"the VTN refused with OpenADR code {code} at {url}")
        self.code = code


def every(node: Element, path: str) -> list[Element]:
    """At any depth, and in any namespace."""
    return node.findall(".//" + "/".join(f"{{*}}{name}" for name in path.split("/")))


def texts(node: Element, path: str) -> list[str]:
    return [(each.text or "").strip() for each in every(node, path)]


def text(node: Element, path: str) -> str:
    return next(iter(texts(node, path)), "")


def kind_of(node: Element) -> str:
    return str(node.tag).rpartition("}")[2]


def duration_s(node: Element, path: str) -> float:
    """Zero if it is missing, or if it is a bare P, which the schema allows."""
    found = text(node, f"{path}/duration")
    return length_s(found) if found.strip("+PT") else 0


def response(request_id: str, code: int = 200, description: str = "OK") -> Json:
    return {"response_code": code, "response_description": description, "request_id": request_id}


def new_id() -> str:
    return str(uuid.uuid4())


def escaped(value: Any) -> Any:
    """openleadr's templates paste text in as it is."""
    if isinstance(value, dict):
        return {key: escaped(each) for key, each in value.items()}
    if isinstance(value, list):
        return [escaped(each) for each in value]
    return escape(value) if isinstance(value, str) else value


class Messenger:
    def __init__(self, link: Link, account: Account) -> None:
        self._link, self._certificate = link, account.certificate
        pem = account.certificate.read_bytes() if account.certificate else b""
        self._signer = {"cert": _block(pem, b"CERTIFICATE"), "key": _block(pem, b"[A-Z ]*PRIVATE KEY")}
        self.ven_id: str | None = None

    def ask(self, service: str, kind: str, **fields: Any) -> Element:
        url = f"{self._link.url}/{service}"
        try:
            message = create_message(kind, **self._signer, **escaped(fields | {"ven_id": self.ven_id}))
        except Exception as error:  # The signing library has no common error.
            raise SafepulseError(f"cannot sign with {self._certificate}: {error}") from None
        body = self._link.ask("POST", url, content=message, headers={"Content-Type": "application/xml"})
        if not body and "response" in fields:  # an acknowledgement needs none of its own
            return Element("oadrResponse")
        try:
            if b"<!DOCTYPE" in body:
                raise ValueError
            (reply,) = every(validate_xml_schema(body), "oadrSignedObject/*")
            code = int(text(reply, "eiResponse/responseCode") or 200)
        except Exception:  # Nor has openleadr.
            raise SafepulseError(f"the VTN's reply at {url} is not an OpenADR 2.0b message") from None
        if code != 200:
            raise RefusedError(url, code)
        return reply


def _block(pem: bytes, label: bytes) -> bytes | None:
    found = re.search(rb"-----BEGIN (%b)-----.*?-----END \1-----" % label, pem, re.DOTALL)
    return found[0] if found else None
