"""The words of price files' headers, separated by spaces.

Case, accents, spaces and punctuation in a label do not count, so ``adjclose`` stands for
``Adj. Close`` too. Within a list, the preferred words come first.
"""

# ruff: noqa: RUF001

DATE = """
    date dates datum fecha data datetime timestamp time day tradedate week month period
    tradingdate tradingday exchangedate pricedate navdate asofdate datadate caldt dlycaldt
    datapregao dtyyyymmdd opentime timeopen closetime timeclose snappedat unix unixtime epoch
    unixtimestamp yyyymmdd yyyymm dato dátum päivä päivämäärä tarih tanggal tarikh ngày
    дата ημερομηνία תאריך تاريخ التاريخ วันที่ तारीख 日期 交易日期 时间 日付 年月日 날짜 일자
"""
CLOCK_TIME = "time hora heure zeit uhrzeit ora czas время"
CALENDAR = "year quarter month week day weekday dayofweek jahr monat tag"
ROW_NUMBER = "no nr n id index row obs"

ASSET = "symbol ticker tic asset isin ric permno stock security instrument code name company"
# These name the assets only where a file holds several; one alone is named after its file.
ASSET_AMONG_SEVERAL = """
    tscode secid codneg tckrsymb symbols tickers sym pair coin fund stockcode securitycode stkcd
    cusip sedol wkn gvkey schemecode titel wertpapier titre titolo ativo papel símbolo symbole
    walor тикер 股票代码 证券代码 代码 證券代號 銘柄コード コード 종목코드 티커 종목명
"""
# A header row that begins with one of these holds the names of the assets.
ROW_OF_NAMES = "ticker symbols"

ADJUSTED_CLOSE = """
    adjclose adjustedclose closeadj adjcloseprice adjprice adjusted adjustedcloseprice
    adjustedclosingprice adjustedprice closeadjusted priceadjusted priceadj adjnav adjprc
    closehfq closeqfq totreturnindexgrossdvds totreturnindexnetdvds
    bereinigterschlusskurs schlussber cierreajustado cierreajus fechamentoajustado clôtureajustée
    coursdeclôtureajusté chiusuraaggiustata chiusurarettificata
    复权收盘价 后复权收盘价 前复权收盘价 還原收盤價 調整後終値 終値調整 수정종가 수정주가
"""
CLOSE = """
    close closeprice closingprice closelast pxlast last lastprice price nav schlusskurs kurs
    closing priceclose trdprc1 tclose clsprc clspric prccd prccm dlyprc prc legalcloseprice
    settle settlement settlementprice ltp lasttradedprice netassetvalue navpershare
    schluss zuletzt letzter letzterkurs preis clôture fermeture dernier derniercours cours prix
    cierre preciodecierre último últimoprecio precio cotización fechamento preçofechamento preult
    preço cotação chiusura ultimoprezzo prezzo slot slotkoers laatste koers zamknięcie
    kurszamknięcia ostatnio cena závěr záró záróár senaste stängningskurs slutkurs sluttkurs
    lukkekurs sidste siste päätöskurssi viimeisin kapanış şimdi fiyat terakhir penutupan harga
    đóngcửa giáđóngcửa lầncuối закрытие ценазакрытия цена посл последняя κλείσιμο τελευταία
    שער אחרון إغلاق الإغلاق اخرسعر ล่าสุด ราคาปิด
    收盘 收盘价 收盤 收盤價 收市 最新价 单位净值 終値 基準価額 종가 현재가 c
"""
OPEN = """
    open opening topen opnprc opnpric openprc eröffn eröffnung eröffnungskurs erster ouv ouverture
    apertura abertura preabe openingskoers otwarcie kursotwarcia öppen öppningskurs åpning åbning
    avaus açılış pembukaan mở mởcửa giámởcửa откр открытие ценаоткрытия άνοιγμα פתיחה افتتاح
    ราคาเปิด 开盘 开盘价 開盤 開盤價 開市 始値 시가 o
"""
HIGH = """
    high highest hgprc hghpric prchd hoch höchst höchstkurs tageshoch plushaut haut máximo máxima
    máx premax massimo hoog hoogste najwyższy maksimum maks kursmaksymalny högsta høy høj ylin
    yüksek tertinggi cao caonhất giácaonhất макс максимум υψηλό גבוה أعلى สูงสุด
    最高 最高价 最高價 高 高値 고가 h
"""
LOW = """
    low lowest lwprc lwpric prcld tief tiefst tiefstkurs tagestief plusbas bas mínimo mínima mín
    premin laag laagste najniższy minimum kursminimalny lägsta lav alin düşük terendah thấp
    thấpnhất giáthấpnhất мин минимум χαμηλό נמוך أدنى ต่ำสุด 最低 最低价 最低價 低 安値 저가 l
"""
OTHER_PRICE = "bid ask mid vwap wap waprice"
# Quantities traded, and the worth of all shares.
SIZE = """
    volume vol volumes tickvol turnover turnoverbyvolume turnoverbyvalue tradedvalue valuetraded
    tradedquantity sharestraded noofshares nooftrades numberoftrades numtrades trades tradecount
    transactions openinterest openint acvol acvoluns cshtrd volumefrom volumeto amount qty quantity
    marketcap marketcaps marketcapitalization marketcapitalisation marketvalue mktcap mcap
    curmktcap totalmv circmv sharesoutstanding shrout circulatingsupply netassets aum
    volumen umsatz stücke stückzahl marktkapitalisierung börsenwert marktwert capitalisation
    capitalización capitalização capitalizzazione valordemercado volumi quantidade voltot quatot
    totneg negócios wolumen obrót kapitalizacja objem forgalom volym volum omsättning omsetning
    vaihto volyymi hacim kl khốilượng объём оборот капитализация όγκος נפח الحجم ปริมาณ
    成交量 成交额 成交金额 交易量 成交股數 成交金額 成交筆數 成交笔数 总市值 流通市值 市值
    出来高 売買代金 時価総額 거래량 거래대금 시가총액 상장시가총액 상장주식수 v
"""
RETURN = "return returns ret retx logreturn logret rendite rendement retorno 收益率 수익률"
OTHER = """
    change chg net netchange pctchange pctchg changepct changepercent percentchange changeovertime
    prevclose previousclose preclose lastclose unadjustedclose
    spread vw average avg value count ignore flow per
    dividend dividends dividendamount divcash exdividend split splits stocksplits splitfactor
    splitratio splitcoefficient capitalgains adjfactor turnoverrate
    veränderung änderung var variation variación variação variazione zmiana fark perubahan premed
    изм изменение 涨跌 涨跌额 涨跌幅 振幅 换手率 前收盘 漲跌價差 前日比 変化率 대비 등락률 변동
"""

# Fields that are also names of funds, styles and averages.
EVERYDAY = "value average avg net mid spread count flow split"

# Words that may stand beside a field's name without making it another field.
ADJUSTED = "adj adjusted adjustment"
QUALIFIERS = """
    px price prices total daily day trade traded unadjusted 24h taker buy base quote asset tick
    real pct percent
"""
# These stand beside a field as in ``Bid Close``, and name no asset.
NEVER_ASSETS = "adj adjusted adjustment unadjusted price prices bid ask"
CURRENCIES = "usd usdt eur gbp gbx chf jpy cny hkd krw inr brl rub cad aud sek nok dkk pln"
