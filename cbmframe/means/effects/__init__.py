"""What a real difference looks like. Each model is one file with one `EffectModel`."""
