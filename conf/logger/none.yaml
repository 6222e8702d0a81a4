# The curves in the report need no logger.
{}
