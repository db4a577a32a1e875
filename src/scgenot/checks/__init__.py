"""Named checks of samples and of fits, and the verdict that follows from them."""
