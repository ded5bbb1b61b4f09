"""The functions and classes that users call. Their arguments are settled here, once."""
