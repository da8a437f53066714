"""The oracles, models and statistical checks that the tests share."""
