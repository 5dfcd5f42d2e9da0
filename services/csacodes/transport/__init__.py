"""How parties reach each other: channels, streams, heartbeats, errors, the server."""
