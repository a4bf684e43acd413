"""The motor record, with the fields and habits that clients of the EPICS motor module rely on."""
