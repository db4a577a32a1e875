"""Where on the slides a dissociated cell may have been."""
