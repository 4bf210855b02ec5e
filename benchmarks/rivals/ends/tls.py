"""Mutual TLS 1.3, from the files that the benchmark has made."""

import ssl


def context(folder: str, *, server: bool) -> ssl.SSLContext:
    tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER if server else ssl.PROTOCOL_TLS_CLIENT)
    tls.minimum_version = ssl.TLSVersion.TLSv1_3
    tls.check_hostname = False
    tls.verify_mode = ssl.CERT_REQUIRED
    tls.load_verify_locations(f"{folder}/authority.pem")
    tls.load_cert_chain(f"{folder}/certificate.pem", f"{folder}/key.pem")
    return tls
