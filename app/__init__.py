"""The Clearslot service. Only `app.client` is public, and it is the package `clearslot`."""
