"""What every record is made of: fields, processing, alarms, monitors, scanning and the base class of links."""
