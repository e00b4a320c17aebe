"""The subcommands of ``mfg``. They import plots and studies only when asked for them."""
