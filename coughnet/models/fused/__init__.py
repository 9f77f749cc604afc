"""The paper CNN's convolutions as one compiled CPU kernel."""
