"""The commands as typed functions. They import torch only when called, so `--help` is quick."""
