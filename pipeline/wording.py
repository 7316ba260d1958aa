"""Messages are written with the command line's flags. This turns the flags into arguments."""

import json
import re

_ARGUMENTS = {"set": "overrides", "scheduler": "client"}
_SWITCHES = "overwrite", "share-psf", "learned", "quiet"
_WORD = r"[\w:+-]+(?:\.[\w:+-]+)*"
_SETTING = rf"{_WORD}=(?:{_WORD}(?:,{_WORD})*)?"
_SETTINGS = rf"{_SETTING}(?:,? {_SETTING})*"
_NUMBER = r"\d+(?:\.\d+)?(?:[kMGT]i?B)?"
_BOX = r"(?:Y0|\d*):(?:Y1|\d*),(?:X0|\d*):(?:X1|\d*)"
# What follows a flag is its value if it has this form, and is otherwise the sentence going on.
_VALUES = {
    "axes": r"(?=\w*y)(?=\w*x)[tzcsyx]+",
    "each": "t|z|series",
    "dtype": r"(?:u?int|float)\d+",
    "cluster": "slurm|pbs|sge|lsf|oar|moab|htcondor",
    "graph": r"[a-z]+(?:\d{4}|-[a-z]+)",
    "set": _SETTINGS,
    "optics": _SETTINGS,
    "region": _BOX,
    "within": _BOX,
} | dict.fromkeys(["strength", "psf-size", "tile", "workers", "memory"], _NUMBER)
_OTHERS = "psf", "mask", "out", "like", "report", "save-psf", "scheduler", "format", "no-learned"
_END = r"""(?=[.,;:)`]*(?:\s|$))"""
_FLAG = re.compile(
    # Quoted text is the user's own, and so is a flag within a longer word, such as a file's name.
    rf"""(?P<quoted>"[^"\n]*")|(?<![^\s(`])`?(?:"""
    rf"--(?P<flag>{'|'.join([*_VALUES, *_SWITCHES, *_OTHERS])})|"
    rf"unsmear (?P<command>batch|psf|plan|verify))`?{_END}"
)


def in_python(message: str) -> str:
    """The message for a caller in Python: `add --each t` becomes `add each="t"`."""
    pieces, position = [], 0
    while match := _FLAG.search(message, position):
        pieces.append(message[position : match.start()])
        position, flag = match.end(), match["flag"]
        if match["quoted"]:
            pieces.append(match[0])
        elif match["command"]:
            pieces.append(f"unsmear.{match['command']}()")
        elif flag in _VALUES and (
            value := re.match(rf" ({_VALUES[flag]})`?{_END}", message[position:])
        ):
            pieces.append(f"{_argument(flag)}={_value(flag, value[1])}")
            position += value.end()
        else:
            pieces.append(_alone(flag))
    return "".join([*pieces, message[position:]])


def _argument(flag: str) -> str:
    return _ARGUMENTS.get(flag, flag.replace("-", "_"))


def _alone(flag: str) -> str:
    if flag.startswith("no-"):
        return f"{_argument(flag.removeprefix('no-'))}=False"
    return f"{_argument(flag)}=True" if flag in _SWITCHES else f"`{_argument(flag)}`"


def _value(flag: str, text: str) -> str:
    if flag not in ("set", "optics"):
        return _literal(text)
    pairs = (setting.split("=") for setting in re.findall(_SETTING, text))
    return "{" + ", ".join(f'"{name}": {_literal(value)}' for name, value in pairs) + "}"


def _literal(text: str) -> str:
    if text in ("true", "false"):
        return text.title()
    if re.fullmatch(r"-?[\d.]+(,-?[\d.]+)*", text):
        return f"[{text.replace(',', ', ')}]" if "," in text else text
    return json.dumps(text) if text else "..."
