"""The named models, which `jl.models` exports, and the helpers that only they use."""
