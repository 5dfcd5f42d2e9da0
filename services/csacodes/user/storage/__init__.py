"""The user service's part in stored data: its versions, quorums and upkeep."""
