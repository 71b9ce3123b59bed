"""One run as functions; those functions traced; and the fingerprint of the traces."""
