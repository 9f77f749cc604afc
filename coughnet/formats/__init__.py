"""Read what users bring, without decoding audio: tables, manifests, labels, ids and times."""
