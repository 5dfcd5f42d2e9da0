"""The client library, and clusters for it on this machine."""
