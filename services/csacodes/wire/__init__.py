"""Our values as protobuf messages, and back."""
