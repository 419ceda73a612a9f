"""One module for each paper that prints results."""

from . import choudhry, keto_pahkinen, longford, molefe_clark

PAPERS = {
    "choudhry": choudhry.tables,
    "longford": longford.tables,
    "molefe_clark": molefe_clark.tables,
    "keto_pahkinen": keto_pahkinen.tables,
}
