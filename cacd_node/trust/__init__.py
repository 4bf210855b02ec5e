"""Who is who: keys, certificates, tokens, signatures and TLS contexts."""
