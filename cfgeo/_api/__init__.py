"""The public functions that `cfgeo` exports, a module each."""
