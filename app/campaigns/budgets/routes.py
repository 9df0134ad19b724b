"""What budgets keep in each worker."""

from fastapi import APIRouter

from app.campaigns.budgets.standings import Standings
from app.web.feature import Feature

feature = Feature(APIRouter(), [Standings])
