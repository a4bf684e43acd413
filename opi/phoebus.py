"""The settings that point Phoebus at a facility. It ignores the EPICS_CA_* variables."""

from pathlib import Path


def settings_ini(home: Path, ca_host: str, ca_port: int, retrieval_url: str | None) -> str:
    source = "" if retrieval_url is None else retrieval_url.replace("http://", "pbraw://", 1) + "|iocsuite"
    settings = {
        "org.phoebus.ui/home_display": home.resolve().as_uri(),
        "org.phoebus.pv/default": "ca",
        "org.phoebus.pv.ca/addr_list": ca_host,
        "org.phoebus.pv.ca/auto_addr_list": "false",
        "org.phoebus.pv.ca/server_port": str(ca_port),
        "org.phoebus.pv.ca/dbe_property_supported": "true",
        "org.phoebus.pv.pva/epics_pva_addr_list": ca_host,
        "org.phoebus.pv.pva/epics_pva_auto_addr_list": "false",
        "org.csstudio.trends.databrowser3/urls": source,
        "org.csstudio.trends.databrowser3/archives": source,
        "org.csstudio.trends.databrowser3/use_default_archives": "true",
        "org.csstudio.trends.databrowser3/archive_rescale": "NONE",  # or trends lose their axis ranges
    }
    return "".join(f"{key}={value}\n" for key, value in settings.items())
