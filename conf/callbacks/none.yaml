# Add any Lightning callback as callbacks.NAME._target_=module.Class.
{}
