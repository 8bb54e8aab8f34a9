"""The public models. They only assemble the layers below."""
