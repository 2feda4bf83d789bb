"""Config files, in the forms in which editors and people save them."""

import codecs
import json
import re
from pathlib import Path
from typing import Any

import yaml
from jsonargparse import get_loader

Config = dict[str, Any]
# Bytes that are no UTF-8, and controls or line breaks that pairs in a code page may decode to.
_UNDECODED = re.compile("[\udc80-\udcff\x80-\x9f\u2028\u2029]")


def read_config(path: Path) -> Config:
    """The content of a YAML file in UTF-8, UTF-16 or UTF-32, with comments in any code page."""
    data = path.read_bytes()
    # JSON's rules tell these encodings apart, with a byte-order mark or without.
    encoding = json.detect_encoding(data)
    # Text copied from a web page has no-break spaces, which are 0xA0 in the code pages too.
    text = codecs.decode(data, encoding, "surrogateescape" if "8" in encoding else "replace")
    text = _UNDECODED.sub("\ufffd", text.replace("\xa0", " ").replace("\udca0", " "))
    try:
        _refuse_slips(yaml.compose(text), path)
        for token in yaml.scan(text):
            if isinstance(token, yaml.ScalarToken) and "\ufffd" in token.value:
                raise ValueError(
                    f"{path} is not UTF-8 text, on line {token.start_mark.line + 1}, so the value "
                    "there is ambiguous. Save it as UTF-8."
                )
        config = get_loader("yaml")(text)
    except yaml.YAMLError as error:
        cause = str(error).replace('in "<unicode string>",', "at")
        raise ValueError(f"{path} is not valid YAML: {cause}") from None
    if not isinstance(config, dict):
        raise ValueError(f"{path} holds no settings. It needs the keys model, start and end.")
    return config


def _refuse_slips(node: yaml.Node | None, path: Path) -> None:
    """YAML itself would take the last of two equal keys, and None for a forgotten value."""
    if isinstance(node, yaml.MappingNode):
        seen = set()
        for key, value in node.value:
            line = key.start_mark.line + 1
            if value.value == "":
                raise ValueError(f"{path} gives no value for {key.value} on line {line}.")
            if str(key.value) in seen:
                raise ValueError(f"{path} repeats the key {key.value} on line {line}. Keep one.")
            seen.add(str(key.value))
            _refuse_slips(value, path)


class _Dumper(yaml.SafeDumper):
    """Writes vectors on one line, as people do."""

    def represent_sequence(self, tag: str, sequence: Any, flow_style: bool | None = None) -> Any:
        return super().represent_sequence(
            tag, sequence, not isinstance(next(iter(sequence), 0), dict)
        )


def config_text(config: Config) -> str:
    return yaml.dump(config, Dumper=_Dumper, sort_keys=False)
