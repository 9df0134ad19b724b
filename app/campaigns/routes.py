"""Routes of the campaigns feature."""

from fastapi import APIRouter

from app.campaigns.shelf import Shelves
from app.web.feature import Feature

router = APIRouter(prefix="/v1", tags=["Campaigns"])

feature = Feature(router, [Shelves])
