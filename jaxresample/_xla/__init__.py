"""All that depends on the platform or works around the compiler."""
