"""Keywords and queries as people really write them."""

import pytest

from app.listings.index import keyword_matches
from app.listings.tokenizer import Tokenizer
from harness.servers import Server, clearslot
from tests.support.listings import listed_ad, new_placement, taking_part

SPELLINGS = [
    # a keyword, queries that it matches, and queries that it does not
    ("red boots", ["Boots, RED!", "big red boot", "ＲＥＤ　ＢＯＯＴＳ"], ["red", "redboots"]),  # noqa: RUF001
    ('"red boots"', ["big red boots sale"], ["boots red", "red big boots"]),
    ("“red boots”", ["big red boots"], ["boots red"]),
    ("[red boots]", ["Red  Boot."], ["red boots sale", "boots red"]),
    ("batteries", ["battery"], ["batter"]),
    ("running shoe", ["shoes to run in"], []),
    ("café crème", ["CAFE CREME", "cafe\u0301 cre\u0300me"], ["cafe"]),
    ("smorrebrod lodz strasse", ["Smørrebrød Łódź Straße"], []),
    ("istanbul", ["İSTANBUL"], []),
    ("women's", ["women’s", "womens", "women´s"], ["men's"]),  # noqa: RUF001
    ('65" tv', ["tv 65”", "65″ TV", "65 inch tv"], ["55 tv"]),
    ('"65" tv"', ['lg 65" tv'], ["tv 65"]),
    ("t-shirt", ["T shirt", "t\u2011shirts"], ["shirt"]),
    ("nike", ["Nike™", "nike®", "ni\u00adke", "\u2764\ufe0fnike"], []),
    ("ブーツ", ["赤いブーツが欲しい", "ﾌﾞｰﾂ"], ["フーツ", "ブー ツ"]),
    ("赤い ブーツ", ["ブーツは赤い"], ["赤ブーツ"]),
    ('"赤い ブーツ"', ["赤いブーツ"], ["ブーツは赤い"]),
    ("[iphoneケース]", ["iPhone ケース"], ["iphoneケース 赤"]),
    ("东京", ["去东京旅游"], ["关东，京都", "京东"]),  # noqa: RUF001
    ("รองเท้า", ["ซื้อรองเท้าแดง"], ["รองเทา"]),
    ("Чай", ["зелёный ЧАЙ"], ["чаи"]),
    ("जूते", ["लाल जूते।"], ["जुते", "जत"]),
]


@pytest.mark.parametrize(("keyword", "matched", "unmatched"), SPELLINGS, ids=lambda _: "")
def test_a_keyword_matches_its_spellings_and_no_others(api, keyword, matched, unmatched):
    placement = new_placement(api)
    ad = listed_ad(api, placement, keywords=[keyword])
    banned = listed_ad(api, placement, keywords=[f"-{keyword}"], categories=["all"])
    for query in matched + unmatched:
        found = taking_part(api, placement=placement, query=query, categories=["all"])
        assert found == ({ad} if query in matched else {banned}), query


@pytest.mark.parametrize(
    ("language", "keyword", "query", "expected"),
    [
        ("russian", "красные ботинки", "красных ботинок нет, ботинками", True),
        ("hindi", "जूता", "जूते", True),
        ("german", "Häuser", "haus", True),
        ("none", "boots", "boot", False),
    ],
)
def test_words_are_stemmed_in_the_language_that_is_set(language, keyword, query, expected):
    assert keyword_matches(keyword, query, Tokenizer(language)) is expected
    assert keyword_matches(keyword, query, Tokenizer("english")) is not expected


@pytest.mark.parametrize(
    ("language", "forms", "other"),
    [
        ("french", "imprimé imprimée imprimés imprimées imprimees", "impression"),
        ("french", "rayé rayée rayés rayées", "rayon"),
        ("french", "matelassé matelassée matelassées", "matière"),
        ("french", "usé usée usées", "usine"),
        ("french", "premier première premiers premières", "prime"),
        ("french", "bière bières", "bien"),
        ("portuguese", "decoração decorações decoracoes", "coração"),
        ("portuguese", "confortável confortáveis", "conforme"),
    ],
)
def test_endings_with_accents_are_stemmed_too(language, forms, other):
    tokenizer, words = Tokenizer(language), forms.split()
    for keyword in words:
        assert [w for w in [*words, other] if keyword_matches(keyword, w, tokenizer)] == words


def test_the_language_is_a_setting(tmp_path, sqlite):
    refused = clearslot("serve", language="germen", database_url=sqlite)
    assert refused.returncode == 2
    assert 'Did you mean "german"' in refused.stderr
    with Server(tmp_path, sqlite, language="German") as server:
        ad = listed_ad(server, placement := new_placement(server), keywords=["Häuser"])
        assert taking_part(server, placement=placement, query="Haus") == {ad}
