"""The dashboard's shell, sidebar and widgets."""
