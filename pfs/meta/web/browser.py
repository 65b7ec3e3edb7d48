"""The page for one path: a directory's names, or a file's stripes and tokens."""

from typing import Any

from twisted.web.template import Tag, tags

from pfs.core.inode import Inode
from pfs.core.names import printable, split_path, to_text
from pfs.core.recipe import Recipe
from pfs.core.wording import count_text, size_text
from pfs.meta.server import MetaServer
from pfs.meta.web.markup import ROWS, card, element, link, moment, name, page, quiet, table
from pfs.meta.web.stripes import picture, span_text
from pfs.meta.web.views import Place
from pfs.service.web import Reply

_CRUMBS = 16


async def render(server: MetaServer, place: Place) -> Reply:
    inode, title = place.inode, _crumbs(place.path)
    if inode.is_directory:
        cards = [card(title, _listing(place))]
    elif inode.recipe is not None:
        cards = _file(server, title, inode, inode.recipe)
    elif inode.is_symlink:
        cards = [card(title, tags.p("A symbolic link to ", name(inode.target)))]
    else:
        cards = [card(title, quiet("A special file, which has no content."))]
    return await page(server.cluster, to_text(place.path), _path_box(place.path), cards)


async def missing(cluster: str, path: bytes, why: str) -> Reply:
    problem = element("div", "banner warn", tags.p(name(path), f": {printable(why)}."))
    return await page(cluster, "Not found", _path_box(path), problem, code=404)


def geometry(inode: Inode, recipe: Recipe) -> str:
    copies = count_text(recipe.copies, "copy", "copies")
    size, unit = size_text(inode.size), size_text(recipe.unit)
    return f"{size} · width {recipe.width} · stripe unit {unit} · {copies}"


def _path_box(path: bytes) -> Tag:
    """A path that a form could not send back unchanged is left out."""
    text = to_text(path)
    value = text if text.isprintable() else ""
    box = element("input", "", name="path", value=value, placeholder="/a/path", aria_label="Path")
    return tags.form(box, tags.button("Show"), action="files")


def _crumbs(path: bytes) -> list[Any]:
    names = split_path(path)
    crumbs: list[Any] = [link(b"/", "root"), " / …" if len(names) > _CRUMBS else ""]
    for depth in range(max(0, len(names) - _CRUMBS), len(names)):
        crumbs += [" / ", link(b"/" + b"/".join(names[: depth + 1]), name(names[depth]))]
    return crumbs


def _listing(place: Place) -> list[Any]:
    if not place.children:
        return [quiet("There is nothing here.")]
    folder = place.path.rstrip(b"/") + b"/"
    rows = [
        (
            link(folder + child, [name(child), "/" if it.is_directory else ""]),
            size_text(it.size) if it.is_file else "",
            str(it.recipe.width) if it.recipe else "",
            str(it.recipe.copies) if it.recipe else "",
            moment(it.modified_ns),
        )
        for child, it in place.children
    ]
    onward = tags.p(link(place.path, "More names", place.children[-1][0])) if place.more else ""
    return [table(("Name", "Size", "Width", "Copies", "Modified"), "<>>>>", rows), onward]


def _file(server: MetaServer, title: list[Any], inode: Inode, recipe: Recipe) -> list[Tag]:
    tokens = server.reports.tokens(inode.id)
    facts = f"File {inode.id}, version {inode.version}, modified {moment(inode.modified_ns)}."
    if any(token.mode == "write" for token in tokens):
        facts += " Its writers may have more than they have reported."
    fault = tags.p(f"It cannot be read: {printable(inode.fault)}.") if inode.fault else ""
    drawn = picture(inode, recipe, server.roster, tokens)
    cards = [card(title, fault, drawn, quiet(facts), aside=geometry(inode, recipe))]
    if tokens:
        rows = [(name(it.client), str(it.session), it.mode, span_text(it)) for it in tokens[:ROWS]]
        heads = ("Client", "Session", "Mode", "Range")
        cards.append(card("Tokens", table(heads, "<<<<", rows, len(tokens))))
    return cards
