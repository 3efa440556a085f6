"""The compiled core: propose a batch, simulate it, mask, and pack what is accepted."""
