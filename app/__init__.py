"""The Clearslot service. Only `app.client` is public."""
