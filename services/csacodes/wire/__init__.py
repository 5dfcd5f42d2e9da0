"""What the services and the client share on the network: messages, channels, TLS, errors."""
