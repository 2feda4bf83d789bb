"""The methods: each is init, step and finish over a plain state of tensors."""
