# Lets Compose build the image from what `make image-offline` left, with no container registry.
services:
  user:
    build:
      network: none
      args: {BASE: csacodes-base, BUILDER: csacodes-wheels}
