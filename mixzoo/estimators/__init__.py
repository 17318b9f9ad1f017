"""The scikit-learn faces of the models. Import them from `mixzoo`."""

__all__: list[str] = []
