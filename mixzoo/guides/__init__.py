"""One closed-form guide per derivation: parameters, updates, bound."""
