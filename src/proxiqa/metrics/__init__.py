"""Quality metrics: ``(reference, distorted)`` to one score an image."""
