"""What a device must offer, and acquisition on top of that."""
