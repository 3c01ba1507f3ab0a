"""Tables on disk: column stores that workers read themselves, and row-wise files that the client parses."""
