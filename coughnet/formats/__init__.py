"""Read what users bring: tables, manifests, label files, ids and times."""
