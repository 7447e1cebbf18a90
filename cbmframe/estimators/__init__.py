"""What users construct: each checks its settings, then calls the layers below."""
