"""Where the pictures of ``data=open`` come from, and on what terms. Every archive is pinned."""

from typing import Literal, NamedTuple


class Archive(NamedTuple):
    url: str
    name: str
    sha256: str | None = None
    #: Members of this many bytes or more are not part of the set.
    too_large: int = 2**26


class OpenSet(NamedTuple):
    #: Where it goes, below the data folder.
    folder: str
    archive: Archive
    #: A regular expression for the ends of its members' paths.
    members: str
    #: Lossless pictures are copied, JPEG photos are shrunk, and graphics are laid on white.
    kind: Literal["lossless", "photos", "graphics"]
    credit: str


def _github(repository: str, commit: str) -> Archive:
    name = f"{repository.replace('/', '-')}-{commit[:8]}.tar.gz"
    return Archive(f"https://github.com/{repository}/archive/{commit}.tar.gz", name, too_large=2**22)


def _debian(name: str, sha1: str, sha256: str) -> Archive:
    """Debian's snapshots keep a file under its SHA-1 after the mirrors have dropped it."""
    return Archive(f"https://snapshot.debian.org/file/{sha1}", f"{name}.deb", sha256)


_CORPUS = _github("imazen/codec-corpus", "55decfe826d350815e3af3b5ac69b882fb2943d3")
_GB82 = _github("gianni-rosato/gb82-image-set", "502f9f94cb73d1ad5c89ce06fe6b100d0a27df8f")
_JPEG, _PNG = r"/.+\.jpe?g", r"/.+\.png"

OPEN_SETS = (
    OpenSet("cid22-train", _CORPUS, f"CID22-512/training{_PNG}", "lossless", "Cloudinary's CID22; CC BY-SA 4.0"),
    OpenSet("clic-train", _CORPUS, f"clic2025/validation{_PNG}", "lossless", "CLIC 2025; Unsplash licence"),
    OpenSet("gb82/photos", _GB82, f"png{_PNG}", "lossless", "GB82, by Gianni Rosato; CC0"),
    OpenSet(
        "screens-train",
        _GB82,
        r"sc-png/(codec_wiki|gmessages|imac_dark|terminal|windows95)\.png",
        "lossless",
        "GB82-SC, by Gianni Rosato; CC0",
    ),
    OpenSet(
        "screens-test",
        _GB82,
        r"sc-png/(graph|gui|imac_g3|imessage|windows)\.png",
        "lossless",
        "GB82-SC, by Gianni Rosato; CC0",
    ),
    OpenSet(
        "open/photos/ubuntu",
        _github("azzamsa/ubuntu-wallpapers", "7cb53ad9c56a993b5f2e8d5505421f813ecfb6d2"),
        f"curated{_JPEG}",
        "photos",
        "Ubuntu's wallpapers; CC BY-SA 3.0",
    ),
    OpenSet(
        "open/photos/dreambooth",
        _github("google/dreambooth", "4f887af7970a06fc0cd3adaa1d0b368547d6a1d0"),
        f"dataset{_JPEG}",
        "photos",
        "Google's DreamBooth; CC BY 4.0 and Unsplash licence",
    ),
    OpenSet(
        "open/photos/xubuntu",
        _github("Xubuntu/xubuntu-community-artwork", "d23e0971701bbacab102cbcd17ca8cd4ad471f04"),
        f"backdrops{_JPEG}",
        "photos",
        "Xubuntu's community artwork; CC BY, CC BY-SA and CC0",
    ),
    OpenSet(
        "open/photos/budgie",
        _github("BuddiesOfBudgie/budgie-backgrounds", "82067426f1dde366e9c9038fdbe457c2527525dd"),
        f"backgrounds{_JPEG}",
        "photos",
        "Budgie's backgrounds; CC0",
    ),
    OpenSet(
        "open/photos/pop-os",
        _github("pop-os/wallpapers", "03a25a14a76eaf3825b980ab50aad6698c1c5a35"),
        f"original{_JPEG}",
        "photos",
        "Pop!_OS's wallpapers; Unsplash licence and CC BY-SA 4.0",
    ),
    OpenSet(
        "open/photos/lomiri-16.04",
        _debian("lomiri-wallpapers-16.04", "8e9b31978f0c3fb81cc11870e34aeed65f2ca77f", "a99ff6a3bfe451e4"),
        f"share{_JPEG}",
        "photos",
        "Lomiri's wallpapers; CC BY, CC BY-SA and CC0",
    ),
    OpenSet(
        "open/photos/lomiri-20.04",
        _debian("lomiri-wallpapers-20.04", "41c6e13bc4654f16afe8ca621f4b3485613711bb", "d44e89b8473aafe6"),
        f"share{_JPEG}",
        "photos",
        "Lomiri's wallpapers; CC BY, CC BY-SA and CC0",
    ),
    OpenSet(
        "open/photos/ukui",
        _debian("ukui-wallpapers", "98b39df3f36105c597a13d75243dbe09653005af", "6d49be70152e6d60"),
        f"share{_JPEG}",
        "photos",
        "UKUI's wallpapers; CC BY, CC BY-SA and CC0",
    ),
    OpenSet(
        "open/screens/debian",
        _debian("debian-handbook", "5ee1e8936b0f0220b2e6074fc8bb8efc6515e318", "3d5dbeac1f1afc9c"),
        f"share{_PNG}",
        "graphics",
        "The Debian Administrator's Handbook; CC BY-SA 3.0",
    ),
    OpenSet(
        "open/screens/kicad",
        _debian("kicad-doc-en", "722b0416cccad22f1082891dfcc8177de462d636", "20dbe9acb2e6f38d"),
        f"share{_PNG}",
        "graphics",
        "KiCad's manuals; CC BY-SA 3.0",
    ),
    OpenSet(
        "open/screens/gnome",
        _debian("gnome-user-docs", "425005f6cbc548db316f5b699c11ac0fe766f97e", "0d635a840747958c"),
        f"share{_PNG}",
        "graphics",
        "GNOME's help; CC BY-SA 3.0",
    ),
    OpenSet(
        "open/clip-art",
        _debian("openclipart-png", "aab27c561123ab0c77c87a0e29c7832db27e266a", "f07f1545a2970c2c"),
        f"share{_PNG}",
        "graphics",
        "the Open Clip Art Library; public domain",
    ),
)
