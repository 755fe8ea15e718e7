from support.released import released_study, released_tree, stored

__all__ = ["released_study", "released_tree", "stored"]
